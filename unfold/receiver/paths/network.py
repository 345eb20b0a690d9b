from dataclasses import dataclass
@dataclass(frozen=True)
class PathConfig:
    devices: int = 24
class RefinedReceiver: ...
