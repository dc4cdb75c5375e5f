site_name: mdjax
site_dir: build/site
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: source
nav:
  - index.md
  - Guide:
      - guide/means.md
      - guide/results.md
      - guide/evaluation.md
      - guide/decisions.md
      - guide/statistics.md
      - guide/mcmc.md
      - guide/integrals.md
      - guide/rare-events.md
      - guide/sdes.md
      - guide/training.md
      - guide/outside-simulators.md
      - guide/rules.md
      - guide/sweeps.md
      - guide/long-runs.md
      - guide/speed.md
  - Reference:
      - api.md
      - reference/models.md
      - reference/results.md
      - reference/files.md
      - reference/training.md
  - Methods:
      - methods/rules.md
      - methods/mcmc.md
      - methods/statistics.md
      - methods/selection.md
      - methods/samplers.md
      - methods/training.md
  - Measurements:
      - measurements/means.md
      - measurements/mcmc.md
      - measurements/statistics.md
      - measurements/integrals.md
      - measurements/training.md
      - measurements/speed.md
      - measurements/paper.md
  - architecture.md
