// Package behindtest holds the tests of write-behind, on each database and across processes.
package behindtest
