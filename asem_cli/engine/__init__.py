"""The methods, and the one gateway through which they evaluate. Imports only NumPy and DAQP."""
