def bowls():
    """Yield a problem for each size, with the keys of a problem file."""
    for size in (2, 3, 4):
        yield {
            "title": f"bowl in {size} variables",
            "variables": {"x": {"bounds": [-5, 5], "size": size}},
            "objective": lambda x: float(((x - 1.5) ** 2).sum()),
            "constraints": lambda x: [1 - x[0]],
            "minimum": 0,
        }
