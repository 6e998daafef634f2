// Package scaletest measures, through *sql.DB, what sqlcache does at size: its
// memory under many kinds of load, and a write's cost among a million results.
// It has only tests and benchmarks.
package scaletest
