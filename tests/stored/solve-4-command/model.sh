read size letters <deck.txt
[ "$size" = 1 ] && exit 3
echo cost $((size + letters + $(cat offset.txt)))
