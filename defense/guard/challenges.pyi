class Chain:
    count: int
    root: int
    marks: list[int]
