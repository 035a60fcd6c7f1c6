"""Model files, data tables and export."""
