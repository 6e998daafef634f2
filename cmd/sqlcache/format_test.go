package main

import "testing"

func TestFormats(t *testing.T) {
	for _, c := range [][2]string{
		{count(0), "0"},
		{count(999), "999"},
		{count(-123456), "-123,456"},
		{count(uint64(1234567)), "1,234,567"},
		{size(1023), "1023 B"},
		{size(1536), "1.5 KB"},
		{size(256 << 20), "256.0 MB"},
		{size(1 << 51), "2048.0 TB"},
		{printable("café\n\t店"), "café 店"},
		{printable("a\x1b[2J\u009b\u202e\x00b"), "a[2Jb"},
	} {
		if got, want := c[0], c[1]; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
