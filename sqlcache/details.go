package sqlcache

import (
	"maps"
	"time"
)

// Usage is the part of a cache's work that falls to one table or statement.
type Usage struct {
	Hits   uint64 `json:"hits"`
	Misses uint64 `json:"misses"`
	// TimeSaved is the hits times what a miss has taken on average.
	TimeSaved time.Duration `json:"time_saved_ns"`
	// Invalidations are by cause, as in [Stats.InvalidationsByCause].
	Invalidations map[string]uint64 `json:"invalidations"`
	Mismatches    uint64            `json:"mismatches"`
	Entries       int64             `json:"entries"`
	Bytes         int64             `json:"bytes"`
}

// HitRate is as [Stats.HitRate].
func (u Usage) HitRate() float64 { return Stats{Hits: u.Hits, Misses: u.Misses}.HitRate() }

// Plus returns the sum of two usages, as of one table in two processes.
func (u Usage) Plus(v Usage) Usage {
	causes := map[string]uint64{}
	maps.Copy(causes, u.Invalidations)
	for cause, n := range v.Invalidations {
		causes[cause] += n
	}
	return Usage{
		Hits: u.Hits + v.Hits, Misses: u.Misses + v.Misses, TimeSaved: u.TimeSaved + v.TimeSaved, Invalidations: causes,
		Mismatches: u.Mismatches + v.Mismatches, Entries: u.Entries + v.Entries, Bytes: u.Bytes + v.Bytes,
	}
}

// TableStats count the results that read a table. A join counts for each of its tables.
type TableStats struct {
	Table string `json:"table"`
	Usage
}

// StatementStats count the queries that differ only in their literals and arguments.
type StatementStats struct {
	// Statement has a ? for each literal. It is "(other)" for those that there is no room to count apart.
	Statement string `json:"statement"`
	Usage
	Bypasses map[string]uint64 `json:"bypasses"`
}

// A Graph is what the cached results depend on.
type Graph struct {
	// Results are the largest groups of them first.
	Results []GraphResult `json:"results"`
	// Omitted is the number of results that are in none of those.
	Omitted int64 `json:"omitted"`
}

// A GraphResult stands for the results of one statement whose edges read alike.
// Unless the handle has cache_admin_values, that is whatever their arguments.
type GraphResult struct {
	Statement string `json:"statement"`
	Count     int64  `json:"count"`
	Edges     []Edge `json:"edges"`
}

// An Edge is one use of a table: a write matters if it is to a row that
// satisfies Where, and moves it in or out, or changes one of Columns.
type Edge struct {
	Table   string `json:"table"`
	Columns string `json:"columns"`
	Where   string `json:"where"`
}

// An Affected counts the cached results of one statement that a write would drop or propagate.
type Affected struct {
	Statement string `json:"statement"`
	Results   int64  `json:"results"`
	Of        int64  `json:"of"`
}
