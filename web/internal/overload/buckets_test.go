package overload

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestBucketsRefillAndStayBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBuckets[int](2, 2*time.Second, func(wait time.Duration) error { return fmt.Errorf("wait %s", wait) })
		if first, second := b.Take(0), b.Take(0); first != nil || second != nil {
			t.Fatal("the burst was refused")
		}
		for i := 1; i < 2*maxBuckets+10; i++ {
			if b.Take(i) != nil || (i%1000 == 0 && b.Take(0) == nil) {
				t.Fatalf("at caller %d, a newcomer was refused or the first caller forgotten", i)
			}
		}
		if n := len(b.current) + len(b.former); n > 2*maxBuckets {
			t.Errorf("%d buckets are kept", n)
		}
		time.Sleep(time.Second)
		if b.Take(0) != nil || b.Take(0) == nil {
			t.Error("a second did not give one more request")
		}
	})
}
