"""The analysis, with no screen: arrays and tables in, tables out."""
