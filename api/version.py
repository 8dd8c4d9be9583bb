"""The program's version, which every file that it writes records."""

VERSION = "0.2.0"
