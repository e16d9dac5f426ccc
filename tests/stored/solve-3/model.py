def measure(size, n):
    return {"short": [1 - n, 2.5], "long": [each / 50 for each in range(101)]}
