from ivrs.cli import main

main(prog_name="ivrs")
