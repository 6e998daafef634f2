package pgtest

// Launch is [Start] for a program that is not a test. The caller removes the
// server; if the program dies first, the server goes with it.
func Launch(settings ...string) (*Server, error) { return newServer(nil, settings) }

// Remove stops a server from [Launch], and deletes its files.
func (s *Server) Remove() error { return s.remove() }

// Create returns a new database that lasts as long as the server: a copy of
// template, or an empty one if that is nil.
func (s *Server) Create(name string, template *Database) (*Database, error) {
	statement := "CREATE DATABASE " + name + " OWNER app"
	if template != nil {
		statement += " TEMPLATE " + template.name
	}
	return &Database{addr: s.addr, name: name}, s.exec(statement)
}
