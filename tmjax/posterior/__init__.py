"""The draws as trees of any depth, with their diagnostics, tables and check of fit."""
