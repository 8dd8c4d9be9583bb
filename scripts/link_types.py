"""Mirror the installed layout with links in build/types, for mypy, import-linter and editors."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = project["tool"]["setuptools"]["package-dir"]
    targets = {path.name: path for path in (ROOT / folders.pop("gapless")).glob("*.py*")}
    targets |= {name.partition(".")[2]: ROOT / folder for name, folder in folders.items()}
    mirror = ROOT / "build" / "types" / "gapless"
    mirror.mkdir(parents=True, exist_ok=True)
    for link in mirror.iterdir():
        if link.is_symlink() and link.resolve() != targets.get(link.name):
            link.unlink()
    for name, target in targets.items():
        if not (mirror / name).is_symlink():
            (mirror / name).symlink_to(target)


if __name__ == "__main__":
    main()
