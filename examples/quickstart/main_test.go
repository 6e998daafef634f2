package main

func Example() {
	main()
	// Output:
	// first read:              price=10 hits=0 misses=1
	// second read:             price=10 hits=1 misses=1
	// after writing item 2:    price=10 hits=2 misses=1
	// after writing item 1:    price=15 hits=2 misses=2
}
