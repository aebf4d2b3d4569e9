from jrto._cli import main

main()
