package store

// Defer fences a write that has been acknowledged and is yet to be sent, so that
// the database cannot answer in the cache's place. A statement that depends on the
// write calls Demand, and waits for the fence to come down. demand must not block.
func (s *Store) Defer(w *Write, demand func()) *Fence { return s.raise(w, false, demand) }

// DeferRemote is Defer for a peer's write.
func (s *Store) DeferRemote(w *Write, demand func()) *Fence { return s.raise(w, true, demand) }

// Deferred reports whether the fence was raised by Defer or DeferRemote.
func (f *Fence) Deferred() bool { return f.demand != nil }

// Demand asks for a deferred write to be sent now. A peer's demand can be lost,
// so one who waits repeats it.
func (f *Fence) Demand() { f.demand() }
