  -- A view, since a table's rows would reach the subscribers of a publication FOR ALL TABLES, and stop them.
  EXECUTE format('CREATE OR REPLACE VIEW _sqlcache.install AS SELECT {{.Version}} AS version, %L::boolean AS triggers, %L::boolean AS logical, %L::text[] AS exclude',
    installed.triggers, installed.logical, installed.exclude);
