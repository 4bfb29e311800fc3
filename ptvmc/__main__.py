from ._jobs.cli import command

command()
