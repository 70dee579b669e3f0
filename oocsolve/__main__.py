from oocsolve.cli import main

main()
