"""R's number and table formats, HTML and plot style."""
