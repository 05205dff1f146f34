from molecule.cli import main

main(prog_name="molecule")
