from molecule_runtime.standalone.command import main

main(prog_name="molecule-runtime")
