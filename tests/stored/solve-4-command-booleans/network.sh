if [ "$2" = true ]; then echo $(($1 * 11)); else echo $(($1 * 12)); fi
