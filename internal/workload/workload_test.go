package workload

import "testing"

// A printed seed is worth nothing unless it gives the same script again.
func TestScriptDependsOnlyOnItsSeed(t *testing.T) {
	for _, d := range []Dialect{Postgres, SQLite} {
		first := Script(d, 1, 2000)
		if first != Script(d, 1, 2000) {
			t.Errorf("dialect %d: one seed gave two scripts", d)
		}
		if header := len("== seed 1"); first[header:] == Script(d, 2, 2000)[header:] {
			t.Errorf("dialect %d: two seeds gave one script", d)
		}
	}
}
