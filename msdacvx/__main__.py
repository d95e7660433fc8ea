from msdacvx.cli import main

main(prog_name="msdacvx")
