def network(pump, fire):
    return {"pressure": 10 * pump + 3 - (1 if fire else 0)}
