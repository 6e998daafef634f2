package main

import (
	"fmt"
	"strings"
	"unicode"
)

// printable makes text from another program safe for one line of a terminal.
// It drops the controls that start escape sequences, and those that reorder or
// hide text.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return -1
	}, strings.Join(strings.Fields(s), " "))
}

// count groups digits by thousands.
func count[N int | int64 | uint64](n N) string {
	digits, negative := strings.CutPrefix(fmt.Sprint(n), "-")
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	if negative {
		return "-" + digits
	}
	return digits
}

// size uses the units of cache_size, which are powers of 1024.
func size[N int | int64 | uint64](bytes N) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	n, units := float64(bytes)/1024, []string{"KB", "MB", "GB", "TB"}
	for n >= 1024 && len(units) > 1 {
		n, units = n/1024, units[1:]
	}
	return fmt.Sprintf("%.1f %s", n, units[0])
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }
