// Package ast names the parts of the PostgreSQL parser that the dialect uses.
//
// The parser is oliphant, which is pure Go. It registers the same protobuf types
// as pg_query_go, so a program that links both panics at start. Such a program
// builds with the tag sqlcache_pg_query, and sqlcache then uses pg_query_go.
package ast

//go:generate sh -c "{ echo '// Code generated from oliphant.go. DO NOT EDIT.'; echo; sed -e 's/build !/build /' -e 's,sqlc-dev/oliphant,pganalyze/pg_query_go/v6,' oliphant.go; } > pg_query.go"
