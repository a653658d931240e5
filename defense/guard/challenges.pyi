class ChallengeChain:
    count: int
    root: int
    marks: list[int]
