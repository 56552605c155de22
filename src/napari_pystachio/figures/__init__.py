"""Results as matplotlib figures, for the dock, the PNG files and the report alike."""
