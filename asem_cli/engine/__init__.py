"""The methods and their parts. It knows no names, files or processes."""
