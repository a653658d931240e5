MOST_STORED: int

class Copies:
    def count(self, target: int, attempt: int, outcome: int) -> int: ...
