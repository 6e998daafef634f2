package store

// A Bulk is memory that many recipes may keep alive, such as a plan. Its address identifies it.
type Bulk struct{ Bytes int }
