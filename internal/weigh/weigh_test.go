package weigh

import (
	"strings"
	"sync"
	"testing"
	"time"
)

type live struct {
	sync.Mutex
	m map[int]string
}

type sized struct{}

func (sized) CacheSize() int64 { return 7 }

func TestBytes(t *testing.T) {
	type node struct {
		Next *node
		text string
	}
	ring := &node{text: strings.Repeat("x", 1000)}
	ring.Next = ring
	var list *node
	for range 100_000 {
		list = &node{Next: list}
	}
	for name, c := range map[string]struct {
		value       any
		least, most int64
	}{
		"nothing":      {nil, 0, 0},
		"a time":       {time.Now(), 24, 24},
		"spare room":   {make([]int64, 1, 1000), 8000, 8100},
		"strings":      {[]string{ring.text, "y"}, 1001, 1100},
		"a map":        {map[string][]byte{"k": make([]byte, 5000)}, 5000, 5200},
		"a ring":       {[]*node{ring, ring}, 1000, 1100},
		"hidden":       {struct{ hidden *node }{ring}, 8, 8},
		"locked":       {&live{m: map[int]string{1: ring.text}}, 8, 8},
		"its own word": {sized{}, 7, 7},
		"beyond limit": {list, 1<<20 + 1, 1<<20 + 100},
	} {
		if got := Bytes(c.value, 1<<20); got < c.least || got > c.most {
			t.Errorf("%s: %d bytes, want %d to %d", name, got, c.least, c.most)
		}
	}
}
