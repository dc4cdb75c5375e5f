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
  - How to:
      - models.md
      - choosing-a-rule.md
      - results.md
      - plots.md
      - sweeps.md
      - chains.md
      - gpu.md
      - steady-state.md
      - statistics.md
      - integrals.md
      - adaptive-samplers.md
      - outside-simulators.md
      - long-runs.md
      - optax.md
  - api.md
  - Methods and measurements:
      - rules.md
      - optax-rules.md
      - paper.md
      - performance.md
  - architecture.md
