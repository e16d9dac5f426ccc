def plate(t):
    return {"t": t / 1000, "cost": 10 - t, "stress": [1.0, 2.0]}
