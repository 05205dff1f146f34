from molecule_runtime.standalone import main

main(prog_name="molecule-runtime")
