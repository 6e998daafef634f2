// Package clustertest holds only tests: those that need several OS processes on
// one database. Handles in one process see each other's writes directly, so only
// separate processes show that coherence works.
//
// The test binary runs itself again for each worker, and drives it over pipes.
// The databases and NATS are real. With -artifacts, a history that is not
// linearizable is kept as a web page.
package clustertest
