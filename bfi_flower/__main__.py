from bfi_flower.cli.main import main

main()
