-- Sets up the markers of sqlcache's write-behind. It is one statement, and can be run again.
DO $sqlcache$
DECLARE
  statement text;
  path text := pg_catalog.current_setting('search_path');
BEGIN
  PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
  PERFORM set_config('sqlcache.covering', 'on', true), pg_advisory_xact_lock(1936813157, 0);
{{template "markers.sql" .}}
  RAISE NOTICE '{{.Marked}}';
  IF EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
    RAISE NOTICE 'a publication FOR ALL TABLES now has their table: run this on each of its subscribers too';
  END IF;
  PERFORM set_config('sqlcache.covering', '', true), set_config('search_path', path, true);
EXCEPTION WHEN insufficient_privilege THEN
  RAISE insufficient_privilege USING MESSAGE = SQLERRM, HINT = 'Run this as a superuser, or as the owner of the database.';
END
$sqlcache$;
