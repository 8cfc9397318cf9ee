"""What `lmigen inspect` and Jupyter show: one `Page` record, and a printer for each format."""
