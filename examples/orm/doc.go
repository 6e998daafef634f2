// Package orm shows sqlcache beneath other libraries, with one file for each.
// It is a module of its own, so that they are no dependencies of sqlcache, and
// one package, so that its tests link once.
package orm
