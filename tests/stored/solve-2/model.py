def cost(size, n):
    return {"small": 2.5, "large": 1.5}[size] / n


def limit(size, n):
    return n - 1
