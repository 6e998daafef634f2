package main

import (
	"encoding/json"
	"image/png"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// The program checks every answer, and the path that each cell takes.
func TestSmoke(t *testing.T) {
	const cells = "^(hit/(point|100-rows|join)|mix/9:1|miss/point|update/old-values|uncacheable/no-table-inlined|beside-writes/join)/serial/b"
	folder := t.TempDir()
	var tables strings.Builder
	args := []string{"-cells", cells, "-sides", "aside|sqlcache-pq", "-time", "1ms", "-rows", "4000", "-out", folder}
	if err := run(t.Context(), args, &tables, io.Discard); err != nil {
		t.Fatal(err)
	}
	if want := "| hit/point/serial/background | sqlcache-pq | time ÷ floor |"; !strings.Contains(tables.String(), want) {
		t.Errorf("no %q in\n%s", want, &tables)
	}
	data, err := os.ReadFile(filepath.Join(folder, "compare.json"))
	if err != nil {
		t.Fatal(err)
	}
	var r report
	if err := json.Unmarshal(data, &r); err != nil || len(r.Cells) != 8 {
		t.Fatalf("%d cells, %v", len(r.Cells), err)
	}
	for _, c := range r.Cells {
		if s, _ := c.side(cachedPQ); s.Ratio.Median <= 0 || s.Counts.Reads+s.Counts.Writes == 0 {
			t.Errorf("%s: %+v", c.Name, s)
		}
	}
	picture, err := os.Open(filepath.Join(folder, "compare.png"))
	if err != nil {
		t.Fatal(err)
	}
	defer picture.Close()
	if _, err := png.DecodeConfig(picture); err != nil {
		t.Error(err)
	}
}

func TestAnswersAreJudged(t *testing.T) {
	l := newLedger(10)
	l[7].price.Add(1)
	for _, c := range []struct {
		row          item
		right, stale bool
	}{
		{item{7, "item 7", 1008}, true, false},
		{item{7, "item 7", 1009}, true, false},
		{item{7, "item 7", 1007}, false, true},
		{item{7, "item 7", 1010}, false, false},
		{item{7, "item 8", 1008}, false, false},
		{item{8, "item 7", 1008}, false, false},
	} {
		if right, stale := l.right(point.call(7), []item{c.row}, 1008); right != c.right || stale != c.stale {
			t.Errorf("%v: right %t, stale %t", c.row, right, stale)
		}
	}
}

func TestBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"-cells nonesuch": "matches no cell", "-sides nonesuch": "matches none", "-cells (": "regexp",
		"-time 0s": "positive", "-rows 5": "at least", "hit": "-cells",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", args, err, want)
		}
	}
}
