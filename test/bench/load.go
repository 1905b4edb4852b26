package main

import "github.com/agentroot/agentroot/test/load"

// load sends every request once, from n clients. They are made before the clock starts, for the peers as for us.
func (b *bench) load(url string, n, status int, requests [][]byte) load.Result {
	result, err := load.Send(url, n, status, requests)
	b.check(err)
	return result
}

func prepare[T any](b *bench, n int, make1 func(i int) (T, error)) []T {
	values, err := load.Prepare(n, make1)
	b.check(err)
	return values
}
