"""The filter for nonuniform sampling."""
