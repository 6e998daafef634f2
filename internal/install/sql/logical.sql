  IF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'sqlcache') THEN
    CREATE PUBLICATION sqlcache;
  ELSIF NOT installed.logical THEN
    RAISE 'the publication sqlcache is not sqlcache''s' USING HINT = 'Rename or drop it.';
  ELSIF EXISTS (SELECT FROM pg_publication WHERE pubname = 'sqlcache'
                AND (pubviaroot OR NOT (pubinsert AND pubupdate AND pubdelete AND pubtruncate))) THEN
    ALTER PUBLICATION sqlcache SET (publish = 'insert, update, delete, truncate', publish_via_partition_root = false);
  END IF;
