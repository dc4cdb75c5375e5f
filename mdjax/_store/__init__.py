"""Save, recognise and continue a run."""
