// Package feedtest tests, from outside, how the cache learns of other programs'
// writes: the feeds, the schemes that rest on time and on table versions, and standbys.
package feedtest
