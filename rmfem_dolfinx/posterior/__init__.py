"""The posterior, its diagnostics, its report and its file."""
