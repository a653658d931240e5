class Chain:
    mac: int
    marks: list[int]
