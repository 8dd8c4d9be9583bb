"""One module for each command. They import their work only when run, so help is quick."""
