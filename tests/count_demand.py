"""The family that the manual builds outside the package."""

from manual import code_blocks

exec(code_blocks("writing-a-family.md")[0])
