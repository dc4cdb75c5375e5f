# Raise this whenever tracing changes: within one version, checkpoints compare programs.
__version__ = "0.8.0"
