// Package examples has a small program in each folder. Its own tests use
// sqlcache as another module would.
package examples
