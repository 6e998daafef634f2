package my

import "strings"

func set(words string) map[string]bool {
	s := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		s[word] = true
	}
	return s
}

var (
	// selectOptions change how a SELECT is run, and not its result.
	selectOptions = set(`straight_join high_priority sql_small_result sql_big_result sql_buffer_result sql_cache sql_no_cache`)

	introducers = set(`_binary _utf8 _utf8mb3 _utf8mb4 _latin1 _ascii`)

	// keywords are reserved, so that they are never names. The parser is given all
	// other words in quotes, since it reserves many that the server does not.
	keywords = set(`all and as asc between binary by case char character collate convert cross current_date current_time
		current_timestamp decimal default delete desc distinct distinctrow div dual else except exists false for force from group
		having if ignore in index inner insert integer intersect interval into is join key left like limit localtime localtimestamp
		lock match mod natural not null on or order outer partition regexp replace right rlike select separator set straight_join
		then true union unique unsigned update use using utc_date utc_time utc_timestamp values when where with xor`)

	// bracketed words may come before a bracket without being a call.
	bracketed = set(`all and any as between binary by case distinct distinctrow div else elseif escape except exists from
		having in index intersect interval is join key like limit mod not of on or over partition regexp return returning rlike row select set
		some then union unique until using value values when where while xor against do if filter group check primary
		bigint bit char character datetime dec decimal double enum float int integer mediumint nchar numeric smallint tinyint
		varbinary varchar`)

	aggregates = set(`avg bit_and bit_or bit_xor count group_concat json_arrayagg json_objectagg max min std stddev stddev_pop
		stddev_samp sum var_pop var_samp variance`)

	// repeatable functions depend only on their arguments and on the settings in a session's identity.
	repeatable = set(`abs acos adddate addtime any_value ascii asin atan atan2 bin bin_to_uuid bit_count bit_length cast ceil ceiling
		char_length character_length chr coalesce concat concat_ws conv convert convert_tz cos cot crc32 cume_dist date date_add
		date_format date_sub datediff day dayname dayofmonth dayofweek dayofyear degrees dense_rank elt exp export_set extract
		field find_in_set first_value floor format from_base64 from_days from_unixtime greatest hex hour ifnull inet6_aton
		inet6_ntoa inet_aton inet_ntoa insert instr is_ipv4 is_ipv6 isnull json_array json_array_append json_array_insert
		json_compact json_contains json_contains_path json_depth json_equals json_exists json_extract json_insert json_keys
		json_length json_merge json_merge_patch json_merge_preserve json_object json_overlaps json_query json_quote json_remove
		json_replace json_search json_set json_type json_unquote json_valid json_value lag last_day last_value lcase lead least left length ln
		locate log log10 log2 lower lpad ltrim make_set makedate maketime md5 median microsecond mid minute month monthname
		nth_value ntile nullif nvl oct octet_length ord percent_rank percentile_cont percentile_disc period_add period_diff pi
		position pow power quarter quote radians rank regexp_instr regexp_like regexp_replace regexp_substr repeat replace
		reverse right round row_number rpad rtrim sec_to_time second sha sha1 sha2 sign sin soundex space sqrt str_to_date strcmp
		subdate substr substring substring_index subtime tan time time_format time_to_sec timediff timestamp timestampadd
		timestampdiff to_base64 to_days to_seconds trim truncate ucase unhex unix_timestamp upper uuid_to_bin week weekday
		weekofyear year yearweek point st_asbinary st_astext st_aswkb st_aswkt st_contains st_distance st_distance_sphere
		st_geomfromtext st_geomfromwkb st_intersects st_within st_x st_y charset collation`)

	clockWords     = set(`current_date current_time current_timestamp localtime localtimestamp utc_date utc_time utc_timestamp`)
	clockFunctions = set(`curdate curtime now sysdate`)

	// A time of day that becomes a date takes today's.
	timeMakers = set(`maketime sec_to_time time timediff`)
	dateTakers = set(`adddate convert_tz date date_add date_format date_sub datediff datetime day dayname dayofmonth dayofweek
		dayofyear extract last_day month monthname quarter subdate timestamp timestampadd timestampdiff
		to_days to_seconds unix_timestamp week weekday weekofyear year yearweek`)

	// varying functions write no table. MATCH weighs a row against statistics that lag.
	varying = set(`aes_decrypt aes_encrypt connection_id current_role current_user database default is_free_lock is_used_lock match rand
		random_bytes rownum schema session_user system_user user uuid uuid_short sys_guid version`)

	// stateful functions read or change the session, and write no table.
	stateful = set(`benchmark found_rows get_lock last_insert_id lastval load_file nextval release_all_locks release_lock row_count
		setval sleep`)

	// definers start statements that may change the schema or privileges, or run any text.
	definers = set(`alter create drop rename grant revoke execute flush install uninstall`)
)
