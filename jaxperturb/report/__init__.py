"""The standard analysis of a series, and its write-up."""
